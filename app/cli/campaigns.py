"""Subcommands of the campaigns feature."""

import typer

commands = typer.Typer()
