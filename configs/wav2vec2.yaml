# A frame detector on the first layers of wav2vec 2.0. It needs the extra `transformers`.
base: whisper
model:
  name: wav2vec2
  encoder: facebook/wav2vec2-base-960h
  layers: 4
  frozen: 1
training:
  learning_rate: 0.0002
