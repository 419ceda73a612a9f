"""What older releases of Typer get wrong."""


def test_a_missing_argument_is_named(command):
    run = command("solve")
    assert run.status == 2 and "Missing argument" in run.err


def test_help_has_no_markup_escapes(command):
    shown = command("solve", "--help").out
    assert "[default: auto]" in shown and "\\[" not in shown
