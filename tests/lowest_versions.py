"""Print the requirements of setup.cfg, each pinned at its lower bound: make test-lowest."""

from configparser import ConfigParser
from pathlib import Path

if __name__ == "__main__":
    setup = ConfigParser()
    setup.read(Path(__file__).parents[1] / "setup.cfg", encoding="utf-8")
    print(setup["options"]["install_requires"].replace(">=", "==").strip())
