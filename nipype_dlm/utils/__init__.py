"""Small things that every layer shares: files, their names, threads and memory."""
