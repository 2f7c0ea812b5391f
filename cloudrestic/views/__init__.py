"""Front ends that show a store or a repository to other programs."""
