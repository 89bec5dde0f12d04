"""One module for each command. Its ``run(inputs, settings)`` returns whether everything succeeded."""
