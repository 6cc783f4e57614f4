"""From raw text to words: splitting it, stop words and phrases."""
