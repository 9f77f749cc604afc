"use strict";

const byId = (id) => document.getElementById(id);
const { id, items, lines } = JSON.parse(byId("data").textContent);
const answerButtons = [...document.querySelectorAll("[data-answer]")];
const STORE = `coughnet-review-${id}`;
const WAV_HEADER_BYTES = 44;
const WINDOW = 256, HOP = 64, RANGE_DB = 70;

const player = new Audio();
// Items are answered in order, so the next one is always items[answers.length].
let answers = remembered();

function remembered() {
  try {
    const stored = JSON.parse(localStorage.getItem(STORE));
    return Array.isArray(stored) ? stored.slice(0, items.length) : [];
  } catch {
    byId("forgetful").hidden = false;
    return [];
  }
}

function remember() {
  try {
    localStorage.setItem(STORE, JSON.stringify(answers));
  } catch {
    byId("forgetful").hidden = false;
  }
}

function say(text) {
  byId("status").textContent = text;
}

function samplesOf(item) {
  const bytes = Uint8Array.from(atob(item.wav), (character) => character.charCodeAt(0));
  return new Int16Array(bytes.buffer, WAV_HEADER_BYTES);
}

function drawWave(samples) {
  const { width, height } = byId("wave"), pen = byId("wave").getContext("2d");
  const step = samples.length / width, scale = height / 2 / 24000;
  pen.clearRect(0, 0, width, height);
  pen.fillStyle = "#0072b2";
  for (let x = 0; x < width; x++) {
    const part = samples.subarray(x * step, (x + 1) * step + 1);
    const high = Math.max(...part), low = Math.min(...part);
    pen.fillRect(x, height / 2 - high * scale, 1, Math.max((high - low) * scale, 1));
  }
}

const COSINES = Float32Array.from({ length: WINDOW }, (_, n) => Math.cos(2 * Math.PI * n / WINDOW));

const BIT_REVERSED = Uint16Array.from({ length: WINDOW }, (_, n) =>
  parseInt([...(n + WINDOW).toString(2)].reverse().join(""), 2) >> 1);

// A radix-2 FFT of the Hann window around `centre`.
function spectrumDb(samples, centre) {
  const real = new Float32Array(WINDOW), imaginary = new Float32Array(WINDOW);
  for (let n = 0; n < WINDOW; n++) {
    real[BIT_REVERSED[n]] = (samples[centre - WINDOW / 2 + n] ?? 0) * (1 - COSINES[n]);
  }
  for (let half = 1; half < WINDOW; half *= 2) {
    for (let k = 0; k < half; k++) {
      const turn = k * WINDOW / 2 / half, cosine = COSINES[turn], sine = COSINES[turn + WINDOW / 4];
      for (let even = k; even < WINDOW; even += 2 * half) {
        const odd = even + half;
        const re = cosine * real[odd] - sine * imaginary[odd];
        const im = cosine * imaginary[odd] + sine * real[odd];
        real[odd] = real[even] - re;
        imaginary[odd] = imaginary[even] - im;
        real[even] += re;
        imaginary[even] += im;
      }
    }
  }
  return real.subarray(0, WINDOW / 2).map((re, bin) => 10 * Math.log10(re * re + imaginary[bin] ** 2 + 1));
}

function drawSpectrogram(samples) {
  const canvas = byId("spectrogram"), width = samples.length / HOP, height = WINDOW / 2;
  const columns = Array.from({ length: width }, (_, x) => spectrumDb(samples, x * HOP + HOP / 2));
  const loudest = Math.max(RANGE_DB, ...columns.map((column) => Math.max(...column)));
  const image = new ImageData(width, height), pixels = image.data;
  columns.forEach((column, x) => column.forEach((db, bin) => {
    const level = Math.max(1 + (db - loudest) / RANGE_DB, 0);
    const at = 4 * ((height - 1 - bin) * width + x);
    pixels[at] = 255 * level * level;
    pixels[at + 1] = 255 * level * (0.6 + 0.4 * level);
    pixels[at + 2] = 40 + 190 * level;
    pixels[at + 3] = 255;
  }));
  Object.assign(canvas, { width, height });
  canvas.getContext("2d").putImageData(image, 0, 0);
}

function followPlayer() {
  byId("playhead").hidden = player.paused;
  byId("playhead").style.left = `${Math.min(100 * player.currentTime, 99.5)}%`;
  if (!player.paused) requestAnimationFrame(followPlayer);
}

function play() {
  player.currentTime = 0;
  player.play().then(followPlayer, (error) => {
    // Browsers play nothing until a key has been pressed, and a quick answer aborts a clip.
    if (error.name === "NotAllowedError") say(`${byId("status").textContent} Press R to hear this sound.`);
    else if (error.name !== "AbortError") say("This browser cannot play the clip.");
  });
}

function clock(seconds) {
  const two = (value) => String(Math.floor(value)).padStart(2, "0");
  return `${Math.floor(seconds / 3600)}:${two(seconds / 60 % 60)}:${two(seconds % 60)}`;
}

function show() {
  const item = items[answers.length];
  Object.assign(byId("progress"), { max: items.length, value: answers.length });
  byId("item").hidden = !item;
  byId("done").hidden = Boolean(item);
  for (const button of [...answerButtons, byId("replay")]) button.disabled = !item;
  byId("undo").disabled = byId("save").disabled = byId("afresh").disabled = !answers.length;
  player.pause();
  byId("where").textContent = item
    ? `${answers.length + 1} of ${items.length} · patient ${item.patient} · ${clock(item.start)} into ${item.file}`
    : `${items.length} of ${items.length} answered`;
  if (!item) return;
  const samples = samplesOf(item);
  drawWave(samples);
  drawSpectrogram(samples);
  player.src = `data:audio/wav;base64,${item.wav}`;
}

function moveOn(message) {
  remember();
  say(message);
  show();
  if (answers.length < items.length) play();
}

function save() {
  const rows = [...lines];
  answers.forEach((answer, at) => {
    rows[items[at].line] = items[at].before + answer + items[at].after;
  });
  // The byte-order mark makes Excel read the file as UTF-8.
  const text = `\ufeff${rows.filter((row) => row !== null).join("\n")}\n`;
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  link.download = "answers.csv";
  link.click();
  say(`Saved ${answers.length} of ${items.length} answers as answers.csv, among your downloads.`);
}

for (const button of answerButtons) {
  button.onclick = () => {
    answers.push(button.dataset.answer);
    moveOn(`Sound ${answers.length}: ${button.dataset.answer}.`);
  };
}
byId("undo").onclick = () => moveOn(`Took back "${answers.pop()}".`);
byId("replay").onclick = byId("sound").onclick = () => {
  say("");
  play();
};
byId("save").onclick = save;
byId("afresh").onclick = () => {
  if (!confirm(`Clear the ${answers.length} answer(s) in this browser? Any that are not saved are lost.`)) return;
  answers = [];
  moveOn("Started afresh.");
};
// A button that kept the focus would be pressed again by Space or Enter.
for (const button of document.querySelectorAll("button")) button.addEventListener("click", () => button.blur());

addEventListener("keydown", (event) => {
  // A key that is held down would answer sounds that no one has heard.
  if (event.repeat || event.ctrlKey || event.metaKey || event.altKey) return;
  // On a keyboard without Latin letters, the key's place stands in for its letter.
  const letter = /^[ -~]$/.test(event.key) ? event.key : event.code.replace(/^Key/, "");
  for (const button of document.querySelectorAll("[data-key]")) {
    if (button.dataset.key === letter.toLowerCase()) {
      event.preventDefault();
      button.click();
    }
  }
});

// The same review in a second tab must not overwrite these answers with older ones.
addEventListener("storage", (event) => {
  if (event.key !== STORE) return;
  answers = remembered();
  show();
});

show();
if (answers.length) say(`This browser has kept ${answers.length} answer(s). If they are not yours, start afresh.`);
if (answers.length < items.length) play();
