"""What families and weight priors are built on: the prior's protocol, arguments and columns."""
