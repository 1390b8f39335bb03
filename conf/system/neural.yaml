# A system whose equations are not known: a linear model plus a network, which starts from the data.
_target_: torchipf.nn.NeuralModel
states: ???  # as system.states=4
observations: from_data
inputs: from_data
hidden: [16]
