"""`python -m ee_cvx`."""

from .cli import main

if __name__ == "__main__":
    main()
