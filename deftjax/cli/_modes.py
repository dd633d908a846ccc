"""What the command's other modes, comparing and pooling, ask of its options."""

import argparse


def refuse(options: argparse.Namespace, names: tuple[str, ...], subject: str) -> None:
    """Raise if any of these options was given. `subject` ends in its verb."""
    for name in names:
        if getattr(options, name) not in (None, False, []):
            raise ValueError(f"{subject} not take --{name.replace('_', '-')}. Leave it out.")
