"""Tables, problem files and other tools' formats."""
