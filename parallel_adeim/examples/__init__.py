"""Problems and programs written as a user would write them. docs/own-equations.md and docs/library.md list them."""
