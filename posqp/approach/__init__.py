"""The admissible input that ends nearest to a target, and the proof that none ends nearer."""
