# A frame detector on Whisper's encoder. It needs the extra `transformers`.
base: detector
model:
  name: whisper
  encoder: openai/whisper-tiny
crops:
  per_epoch: 3200
  label_every: 2
training:
  epochs: 4
  batch_size: 16
  optimizer: adam
  learning_rate: 0.0003
  weight_decay: 0.01
finetune:
  batch_size: 16
  learning_rate: 0.00005
