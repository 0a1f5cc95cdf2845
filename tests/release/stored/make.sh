# How release 1.0.0 wrote the files here, from waveform.toml, payloads.txt and vectors.csv.
# Never run it with another release. The keys are for this test alone, and protect nothing.
link="--waveform waveform.toml --antennas 4"
urasdr simulate symbols.sigmf-meta $link --payloads payloads.txt --users 3 --ebn0 10 --frames 2
urasdr simulate radio.sigmf-meta $link --users 3 --ebn0 10 --frames 3 --format ci16 --samples-per-symbol 2 --gap 512:256
urasdr decode symbols.sigmf-meta --truth symbols.truth.jsonl --out messages.jsonl --report report.json \
    --annotate annotated.sigmf-meta --workers 1
urasdr keygen keys
sweep="urasdr sweep $link --users 3 --frames 4 --workers 1"
$sweep --ebn0 0 --receiver joint,paper --out pupe.csv
$sweep --step 1 --out required.csv
$sweep --ebn0 0 --channel-vectors vectors.csv --list-size 8 --out measured.csv
$sweep --ebn0 0 --user-timing-offset 0.25 --user-carrier-offset 0.0001 --out offsets.csv
rm ./*.png
# unfinished.csv.journal is the journal of the first sweep, copied before its last point was written.
