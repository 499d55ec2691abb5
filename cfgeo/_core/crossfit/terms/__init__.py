"""The penalised terms of the model, a module each. `crossfit.protocol` says what the solver asks of one."""
