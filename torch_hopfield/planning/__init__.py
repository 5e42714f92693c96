"""From the arguments of `HopfieldNetwork.run` to the `Plan` that the engines take."""
