"""The pipeline behind `jaxabc.infer`. See docs/accuracy.md."""
