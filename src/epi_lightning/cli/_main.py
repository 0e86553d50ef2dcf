"""The command line. Verbs import the numerical libraries only once their arguments are sound."""

import argparse
import logging
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from epi_lightning._errors import ConfigError, EpiError, suggest
from epi_lightning.cli import (
    _check,
    _evaluate,
    _export,
    _fit,
    _list,
    _render,
    _report,
    _sweep,
    _verify,
)

_PROGRAM = "python -m epi_lightning"
_PURPOSE = "Safe continuous-time multi-agent reinforcement learning."
_VERBS = {
    verb.__name__.rpartition("._")[2]: verb
    for verb in (_fit, _evaluate, _verify, _list, _check, _render, _export, _sweep, _report)
}


class _Levelled(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("\nwarning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


class _Once(logging.Filter):
    """A verb may read its settings more than once."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        message = record.getMessage()
        repeated = message in self._said
        if " has no effect: " in message:
            self._said.add(message)
        return not repeated


def _verb_parser(name: str) -> argparse.ArgumentParser:
    verb = _VERBS[name]
    examples = "".join(
        f"  {_PROGRAM} {name} {example}".rstrip() + "\n" for example in verb.EXAMPLES
    )
    if verb.TAKES_OVERRIDES:
        examples += "\nOverride a setting with key=value or --key value."
    parser = argparse.ArgumentParser(
        f"{_PROGRAM} {name}",
        description=verb.__doc__,
        epilog=f"examples:\n{examples}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    verb.add_arguments(parser)
    return parser


def _split_overrides(
    parser: argparse.ArgumentParser, words: Sequence[str]
) -> tuple[list[str], list[str]]:
    """The words that are the verb's own, and the rest as key=value."""
    options = {name: action for action in parser._actions for name in action.option_strings}
    own, overrides, rest = [], [], list(words)
    while rest:
        word = rest.pop(0)
        key, equals, _ = word.partition("=")
        if key in options:
            own.append(word)
            if not equals and options[key].nargs != 0 and rest and not rest[0].startswith("--"):
                own.append(rest.pop(0))
        elif word.startswith("--") and not equals:
            if not rest or rest[0].startswith("--"):
                raise ConfigError(
                    f"{word} is not an option, or lacks its value. {suggest(word, options)}"
                )
            overrides.append(f"{word[2:]}={rest.pop(0)}")
        elif equals and "/" not in key and not Path(word[:255]).exists():
            overrides.append(word.removeprefix("--"))
        else:
            own.append(word)
    return own, overrides


def _dispatch(words: Sequence[str]) -> int:
    listing = "".join(f"  {name:<9} {verb.__doc__}\n" for name, verb in _VERBS.items())
    parser = argparse.ArgumentParser(
        _PROGRAM,
        usage=f"{_PROGRAM} VERB [--help] ...",
        description=f"{_PURPOSE}\n\nverbs:\n{listing}",
        epilog=f"example:\n  {_PROGRAM} fit --config mpe_corridor",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    if not words or words[0] in ("-h", "--help"):
        parser.print_help()
        return 0 if words else 2
    name, *rest = words
    if name not in _VERBS:
        raise ConfigError(f"unknown verb '{name}'. {suggest(name, _VERBS)}")
    verb, parser = _VERBS[name], _verb_parser(name)
    own, overrides = _split_overrides(parser, rest) if verb.TAKES_OVERRIDES else (rest, [])
    return verb.run(parser.parse_args(own, argparse.Namespace(overrides=overrides))) or 0


def main(words: Sequence[str] | None = None) -> int:
    log, handler = logging.getLogger("epi_lightning"), logging.StreamHandler()
    handler.setFormatter(_Levelled())
    handler.addFilter(_Once())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        status = _dispatch(sys.argv[1:] if words is None else words)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # As after `| head`. Python flushes once more at exit, which must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except EpiError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, ConfigError) else 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    finally:
        log.removeHandler(handler)
