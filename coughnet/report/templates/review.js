"use strict";

const byId = (id) => document.getElementById(id);
const { id, items, lines } = JSON.parse(byId("data").textContent);
const answerButtons = [...document.querySelectorAll("[data-answer]")];
const STORE = `coughnet-review-${id}`;
const WAV_HEADER_BYTES = 44;
const WINDOW = 256, HOP = 64, RANGE_DB = 70;
const WORDS = answerButtons.map((button) => button.dataset.answer);

const player = new Audio();
let answers = remembered(); // A word for each item, or null.
let place = firstOpen(); // The item that is shown, or one past the last.
let heard = false; // Whether it has been played to its end since it was shown.

function remembered() {
  let stored = null;
  try {
    stored = JSON.parse(localStorage.getItem(STORE));
  } catch {
    byId("forgetful").hidden = false;
  }
  return items.map((_, at) => stored?.[at] ?? null);
}

function firstOpen() {
  return [...answers, null].indexOf(null);
}

function answered() {
  return answers.filter(Boolean).length;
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
    // Browsers play nothing until a key has been pressed, and moving on aborts a clip.
    if (error.name === "NotAllowedError") say(`${byId("status").textContent} Press R to hear this sound.`);
    else if (error.name !== "AbortError") say("This browser cannot play the clip.");
  });
}

const two = (value) => String(Math.floor(value)).padStart(2, "0");

function clock(seconds) {
  return `${Math.floor(seconds / 3600)}:${two(seconds / 60 % 60)}:${two(seconds % 60)}`;
}

function showControls() {
  const item = items[place];
  Object.assign(byId("progress"), { max: items.length, value: answered() });
  byId("item").hidden = !item;
  byId("done").hidden = Boolean(item);
  for (const button of answerButtons) {
    button.disabled = !heard;
    button.setAttribute("aria-pressed", button.dataset.answer === answers[place]);
  }
  byId("replay").disabled = !item;
  byId("back").disabled = place === 0;
  // No sound can be skipped, or the hard ones would drop out of the random sample.
  byId("next").disabled = !answers[place] || (place + 1 === items.length && firstOpen() < place);
  byId("resume").disabled = place === firstOpen();
  byId("save").disabled = byId("afresh").disabled = !answered();
  byId("where").textContent = [
    ...(item ? [`${place + 1} of ${items.length}`] : []),
    `${answered()} answered`,
    ...(item && byId("unblind").checked ? [`patient ${item.patient}`, `${clock(item.start)} into ${item.file}`] : []),
  ].join(" · ");
}

function goTo(next, message = "") {
  place = next < items.length ? next : firstOpen();
  heard = false;
  player.pause();
  say(message);
  showControls();
  if (place === items.length) return;
  const samples = samplesOf(items[place]);
  drawWave(samples);
  drawSpectrogram(samples);
  player.src = `data:audio/wav;base64,${items[place].wav}`;
  play();
}

function replaceAnswers(others, message) {
  const lost = answers.filter((answer, at) => answer && answer !== others[at]).length;
  if (lost && !confirm(`Replace ${lost} answer(s) in this browser? Any that are not saved are lost.`)) return;
  answers = others;
  remember();
  goTo(firstOpen(), message);
}

function save() {
  const rows = [...lines], now = new Date();
  items.forEach((item, at) => {
    if (answers[at]) rows[item.line] = item.before + answers[at] + item.after;
  });
  // The byte-order mark makes Excel read the file as UTF-8.
  const text = `\ufeff${rows.filter((row) => row !== null).join("\n")}\n`;
  const day = `${now.getFullYear()}${two(now.getMonth() + 1)}${two(now.getDate())}`;
  const time = [now.getHours(), now.getMinutes(), now.getSeconds()].map(two).join("");
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  link.download = `answers-${day}-${time}-${answered()}of${items.length}.csv`;
  link.click();
  // A page is not told whether its download was refused or cancelled.
  say(`Check that ${link.download} is among your downloads. If not, allow downloads and save again.`);
}

// The rows of a CSV file, as this page or a spreadsheet saves it.
function rowsOf(bytes) {
  const text = new TextDecoder(new Uint8Array(bytes)[0] === 0xff ? "utf-16le" : "utf-8").decode(bytes);
  const separator = text.match(/[,;\t]/)?.[0] ?? ",", rows = [[]];
  const cells = new RegExp(`(?:"([^"]*(?:""[^"]*)*)"|([^${separator}\\r\\n]*))(${separator}|\\r\\n?|\\n|$)`, "g");
  for (const [, quoted, plain, end] of text.matchAll(cells)) {
    rows.at(-1).push((quoted ?? plain).trim().toLowerCase());
    if (end !== separator) rows.push([]);
  }
  return rows;
}

async function load(file) {
  const [header, ...rows] = rowsOf(await file.arrayBuffer());
  const labels = new Map(rows.map((row) => [row[header.indexOf("item")], row[header.indexOf("label")]]));
  const loaded = items.map((item) => labels.get(item.id) || null);
  const unknown = loaded.find((word) => word && !WORDS.includes(word));
  if (unknown) say(`${file.name} has the label "${unknown}". Change it to one of: ${WORDS.join(", ")}.`);
  else if (!loaded.some(Boolean)) say(`${file.name} answers no sound of this review. Choose a file that this page saved.`);
  else replaceAnswers(loaded, `Loaded ${loaded.filter(Boolean).length} answer(s) from ${file.name}.`);
}

player.onended = () => {
  heard = true;
  showControls();
};
for (const button of answerButtons) {
  button.onclick = () => {
    answers[place] = button.dataset.answer;
    remember();
    goTo(place + 1, `Sound ${place + 1}: ${button.dataset.answer}.`);
  };
}
byId("back").onclick = () => goTo(place - 1);
byId("next").onclick = () => goTo(place + 1);
byId("resume").onclick = () => goTo(firstOpen());
byId("replay").onclick = byId("sound").onclick = () => {
  say("");
  play();
};
byId("save").onclick = save;
byId("load").onclick = () => byId("file").click();
byId("file").onchange = async ({ target }) => {
  await load(target.files[0]);
  target.value = ""; // So that the same file can be chosen again.
};
byId("afresh").onclick = () => replaceAnswers(items.map(() => null), "Started afresh.");
byId("unblind").onchange = showControls;
// A button that kept the focus would be pressed again by Space or Enter.
for (const button of document.querySelectorAll("button")) button.addEventListener("click", () => button.blur());

addEventListener("keydown", (event) => {
  // Only an arrow may be held down: any other key would answer every sound alike, or save many files.
  if ((event.repeat && !event.key.startsWith("Arrow")) || event.ctrlKey || event.metaKey || event.altKey) return;
  // On a keyboard without Latin letters, the key's place stands in for its letter.
  const key = (/^[ -~]+$/.test(event.key) ? event.key : event.code.replace(/^Key/, "")).toLowerCase();
  const button = document.querySelector(`[data-key~="${CSS.escape(key)}"]`);
  if (!button) return;
  event.preventDefault();
  if (button.dataset.answer && !heard && items[place]) say("Hear the whole second before you answer. R plays it.");
  button.click();
});

// The same review in a second tab must not overwrite these answers with older ones.
addEventListener("storage", (event) => {
  if (event.key !== STORE) return;
  answers = remembered();
  if (place > firstOpen()) goTo(firstOpen());
  else showControls();
});

goTo(place, answered() ? `This browser has kept ${answered()} answer(s). If they are not yours, start afresh.` : "");
