"""Tables: TSV and spreadsheets, regions' labels, matrices and diffusion gradients."""
