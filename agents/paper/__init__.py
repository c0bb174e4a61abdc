"""The algorithms of Du, Huang and Sun (ICML 2023), and the two baselines that they compare with."""
