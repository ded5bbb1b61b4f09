"""What a solve leaves behind: its solution, gradients, posterior, report and plots."""
