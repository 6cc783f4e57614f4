"""The component families: the base class in `family`, and then a file or a folder for each."""
