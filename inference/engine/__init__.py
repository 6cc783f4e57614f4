"""What an inference scheme is, and the runner that takes any scheme through its steps."""
