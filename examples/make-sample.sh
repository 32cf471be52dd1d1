#!/usr/bin/env bash
# Writes sample.tar.gz to stdout. With GNU tar, the archive is the same every time.
set -euo pipefail
umask 022
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

mkdir tables
cat >README.txt <<END
A small dataset to try snapdir on: the primes below 1,000, and the first 100 squares and cubes.
END
seq 2 1000 | factor | awk 'NF == 2 { print $2 }' >primes.txt
seq 100 | awk 'BEGIN { print "n,square" } { print $1 "," $1 * $1 }' >tables/squares.csv
seq 100 | awk 'BEGIN { print "n,cube" } { print $1 "," $1 * $1 * $1 }' >tables/cubes.csv
ln -s cubes.csv tables/latest.csv

tar -c --format=ustar --sort=name --mtime=@1700000000 --owner=0 --group=0 --numeric-owner README.txt primes.txt tables |
    gzip -9n
