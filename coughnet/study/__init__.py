"""Keep what was found in each recording and what people corrected, and derive the nights.

`counting.CountRun.count` takes a recording to `nights.csv` in these steps, a module for each:

1. `files` hashes it, since a study knows a recording by its content. `index` is `study.json`.
2. `detectors` chooses its detector, and `job` runs that over the audio.
3. `findings` stores what was found, once.
4. `corrections` writes its label track, and reads back what a person has changed there.
5. `timeline` puts it on the patient's clock, and groups its coughs into bouts and hours.
6. `nights` adds the hours up to nights, and `tables` writes every table.

`forgetting` removes a patient, and `upgrade` opens a study of any release in today's format.
"""
