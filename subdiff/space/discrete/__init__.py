"""An operator in the form that one run works with."""
