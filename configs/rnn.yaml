# The recurrent baseline of Amoh and Odame (2016).
model:
  name: rnn
training:
  epochs: 20
