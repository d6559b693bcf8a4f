"""What a model's equations say before anything is solved: faces, flows, conserved sums and tallies."""
