"""What an agent's author needs: the problem, the protocol, batches, and how agents are found."""
