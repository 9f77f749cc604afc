"""The paper's study in the paper's stack: Keras on tensorflow-cpu. `speed.py` runs this.

Usage: keras_lopo.py FEATURES.npz EPOCHS OUT.npz PATIENT...
"""

import sys

import keras
import numpy as np


def network() -> keras.Model:
    layers = [keras.Input((98, 20, 1))]
    for channels in (64, 32):
        layers += [keras.layers.Conv2D(channels, 3, activation="relu")]
        layers += [keras.layers.MaxPool2D(padding="same")]
    layers += [keras.layers.Flatten(), keras.layers.Dropout(0.3), keras.layers.Dense(1, "sigmoid")]
    model = keras.Sequential(layers)
    assert model.count_params() == 22_049
    model.compile(keras.optimizers.Adam(0.001), "binary_crossentropy")
    return model


def main(features: str, epochs: str, out: str, *patients: str) -> None:
    data, scores = dict(np.load(features)), {}
    for patient in patients:
        keras.backend.clear_session()
        keras.utils.set_random_seed(0)
        left_out = data["patients"] == patient
        train = np.random.default_rng(0).permutation(np.flatnonzero(~left_out))
        seen = data["mels"][train]
        mels = ((data["mels"] - seen.mean((0, 1))) / seen.std((0, 1)))[..., None]
        model = network()
        model.fit(mels[train], data["labels"][train], 64, int(epochs), 0, validation_split=0.1)
        scores[patient] = model.predict(mels[left_out], verbose=0)[:, 0]
    np.savez(out, **scores)


if __name__ == "__main__":
    main(*sys.argv[1:])
