"""Run a notebook, and save it with its outputs but without the times of its cells."""

import sys

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    book = nbformat.read(sys.argv[1], as_version=4)
    NotebookClient(book, timeout=900, record_timing=False).execute()
    nbformat.write(book, sys.argv[1])
    print("Ran", sys.argv[1])
