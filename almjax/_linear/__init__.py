"""Linear solvers: how derivatives are stored and the Newton system is factored."""
