"""The solver for what Taylor's method cannot do: switches, inputs, events, stiffness, and states that reach zero."""
