"""Interpret what users bring. Nothing that one of our own steps wrote passes through here."""
