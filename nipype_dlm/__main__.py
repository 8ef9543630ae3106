"""``python -m nipype_dlm`` is the ``nipype-dlm`` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
