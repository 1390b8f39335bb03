# A system whose equations are not known: a linear model plus a network, which starts from the data.
_target_: torchipf.nn.NeuralModel
states: ???
observations: from_data
inputs: from_data
hidden: [16]
