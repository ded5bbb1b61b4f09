"""One folder for each kind of machine. `_compiler.backend` says what it provides."""
