"""The population template: its average, its links to the output spaces, its flatmaps and its diffusion."""
