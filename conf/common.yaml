# Keys of every command. A comment after a key is its text in --help.
seed: 0  # Seeds all that is random.
overwrite: false  # Replace earlier results. Inputs are never replaced.
max_rate_loss_s: 30  # The longest signal loss in a rate (zeros, blanks, missing rows) that is bridged.
