#!/bin/sh
# A shop keeps selling while a bad script is found, its damage is looked at, and only that is undone.
# It needs the tools and the shop example on PATH, and works in a directory that it removes.
set -eu
unset AFTERLOOK_ROOT

scratch=${TMPDIR:-/tmp}/afterlook-demo-$$
mkdir -m 700 "$scratch"
running=
trap '[ -z "$running" ] || kill $running; wait; rm -rf "$scratch"' EXIT
trap 'exit 1' HUP INT TERM
cd "$scratch"

step() { printf '\n# %s\n' "$*"; }

run() {
	printf '$ %s\n' "$1"
	eval "$1" 2>&1
}

same() {
	if [ "$1" != "$2" ]; then
		echo "demo: expected $2, found $1" >&2
		exit 1
	fi
}

ask() { shop sql shop.db "$1"; }
first='SELECT id, customer, total FROM orders WHERE id <= 4'

await_sales() {
	enough=$(($(ask 'SELECT max(id) FROM orders') + 5))
	until [ "$(ask 'SELECT max(id) FROM orders')" -ge "$enough" ]; do sleep 0.1; done
}

step "Make a small shop, and start its server under Afterlook. It sells throughout."
run "shop make shop.db 1000"
good=$(ask "$first")
mkdir vault
echo "\$ auditw -q -C . --follow --archive vault --watch '*.db' -- shop serve shop.db &"
auditw -q -C . --follow --archive vault --watch '*.db' -- shop serve shop.db >sold &
running=$!
await_sales
run "auditw --mark all-well"

step "Somebody runs a script with a bug. Nobody wrapped it, or told anyone."
run "shop tidy shop.db"
await_sales
run "shop sql shop.db '$first'"
auditw -q

step "Three orders are gone. Who has been writing?"
run "auditcat --since all-well --summary"
culprit="--process 'shop tidy'"
if [ -z "$(auditcat | auditfilter -q --process 'shop tidy' --op delete --format text 2>/dev/null)" ]; then
	echo "This system gave no proof of the process (see docs/who.md), so the demo goes by what it did."
	culprit="--op delete"
fi
run "auditcat | auditfilter $culprit --format text"

step "Ask the past what is missing now. Nothing is restored for that."
run "auditsql --at all-well 'SELECT id, customer, total FROM orders WHERE id NOT IN (SELECT id FROM now.orders)'"

step "Undo only that script."
run "auditcat | auditfilter $culprit | applylog --undo"
run "shop sql shop.db '$first'"
same "$(ask "$first")" "$good"
await_sales

step "Stop the server. Not one of its sales was lost."
kill "$running"
wait "$running"
running=
read -r sold <sold
run "shop sql shop.db 'SELECT count(*) - 1000 FROM orders'"
same "$(ask 'SELECT count(*) - 1000 FROM orders')" "$sold"

step "Lose the machine. On a new one, the same command brings the shop back from the archive."
run "cksum shop.db"
before=$(cksum shop.db)
run "rm -rf shop.db shop.db-wal shop.db-shm .afterlook"
run "auditw -q -C . --follow --archive vault --watch '*.db' -- cksum shop.db"
same "$(cksum shop.db)" "$before"

step "The checksums match: the file is back, byte for byte."
