from bayesspec.cli import program

program()
