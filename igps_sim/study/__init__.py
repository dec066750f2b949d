"""Monte Carlo trade studies: the same pipeline, mapped over cases and trials."""
