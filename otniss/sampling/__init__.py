"""What the algorithms share: the job, the searches for design points and modes, and samplers."""
