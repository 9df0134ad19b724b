"""Subcommands that answer "what if"."""

import typer

commands = typer.Typer()
