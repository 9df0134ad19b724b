"""`python -m app` is the `clearslot` command."""

from app.cli import main

if __name__ == "__main__":
    main()
