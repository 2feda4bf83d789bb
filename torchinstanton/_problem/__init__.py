"""A Hamiltonian, two boundary conditions and a duration, checked and in flat coordinates."""
