"""The schemes of LDA. Shapes: N documents, K topics, V words, T tokens."""
