"""Steps that move many neurons at once."""
