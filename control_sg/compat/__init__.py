"""What serves the programs and the pickles of earlier releases, and nothing else."""
