#!/usr/bin/env bash
# snapdir in a minute, offline: a download is killed and resumed, pinned, sent to another store, restored from there,
# damaged and repaired. Everything happens in a temporary folder. It needs nginx, to serve the download on loopback.
#
# It runs $SNAPDIR_BIN, or else the snapdir on your PATH:   SNAPDIR_BIN=target/release/snapdir examples/tour.sh
set -euo pipefail
umask 022
PATH=$PATH:/usr/sbin

fail() {
    echo "tour: $*" >&2
    exit 1
}
heading() { printf '\n== %s\n' "$*"; }
# Shows a command line, and runs it.
show() {
    printf '$ %s\n' "$1"
    eval "$1"
}

binary=$(type -P "${SNAPDIR_BIN:-snapdir}") || fail "install snapdir, or name its binary in SNAPDIR_BIN"
binary=$(realpath "$binary")
type -P nginx >/dev/null || fail "it needs nginx: sudo apt-get install nginx-light"
work=$(mktemp -d)
trap 'jobs -p | xargs -r kill 2>/dev/null || true; wait; rm -rf "$work"' EXIT
cd "$work"
mkdir bin www original alice bob
ln -s "$binary" bin/snapdir
unset "${!SNAPDIR_@}"
export PATH=$work/bin:$PATH no_proxy=127.0.0.1 NO_PROXY=127.0.0.1

listening() { (: <>"/dev/tcp/127.0.0.1/$port") 2>/dev/null; }
serve() {
    while port=$((10000 + RANDOM % 10000)) && listening; do :; done
    cat >nginx.conf <<END
daemon off; master_process off; pid nginx.pid; events {}
http {
    $(printf '%s_temp_path nginx.tmp; ' client_body proxy fastcgi uwsgi scgi)
    log_format bytes \$body_bytes_sent; access_log served.log bytes;
    server { listen 127.0.0.1:$port; root www; }
}
END
    nginx -e stderr -p "$work" -c nginx.conf &
    server=$!
    until listening; do kill -0 "$server" && sleep 0.05 || exit; done
}
served() { awk '{ sum += $1 } END { print sum + 0 }' "$work/served.log"; }

heading "A lab publishes a dataset"
mkdir original/scans
for n in {01..64}; do head -c 1000000 /dev/urandom >"original/scans/$n.raw"; done
echo "64 scans of nothing but noise" >original/README
tar -c -C original . | gzip -1 >www/scans.tar.gz
size=$(wc -c <www/scans.tar.gz) id=$(snapdir id original)
serve
url=http://127.0.0.1:$port/scans.tar.gz
echo "$url has $size bytes."

heading "Alice fetches it over a slow link, and the process is killed halfway"
cd alice
export SNAPDIR_STORE=$work/alice-store
echo "\$ snapdir fetch $url --max-bandwidth 8M"
mkdir "$SNAPDIR_STORE"
snapdir fetch "$url" --max-bandwidth 8M &
fetch=$!
until (($(du -sk "$SNAPDIR_STORE" 2>/dev/null | cut -f 1) > size / 2048)); do
    kill -0 $fetch || fail "the fetch ended before it could be killed"
    sleep 0.1
done
show "kill -9 $fetch"
wait $fetch 2>/dev/null || true
echo "No half snapshot is to be seen:"
show "snapdir list"
[[ $(snapdir list --json) != *"$id"* ]] || fail "the snapshot is listed already"

heading "The same fetch goes on from where it was"
before=$(served)
show "snapdir fetch $url --tag scans"
again=$(($(served) - before))
((again < size)) || fail "everything was downloaded again"
echo "That took only the last $again bytes. The ID is the hash of the tree, so the lab's own folder has it too:"
show "snapdir id ../original"
[[ $(snapdir tag scans) == "$id" ]] || fail "the fetch gave another ID"
show "snapdir cat scans README"

heading "She pins it in her project"
show "snapdir pin scans $url -o data"
show "cat snapdir.lock"

heading "She pipes it into a second store. Put ssh in the pipe to reach another host"
show "snapdir send-pack scans | snapdir --store ../shared-store receive-pack"

heading "The lab's server is gone. Bob has only the lock file, and restores from the second store"
kill $server
cd ../bob
export SNAPDIR_STORE=$work/bob-store
show "cp ../alice/snapdir.lock ."
show "snapdir restore --from ../shared-store"
show "snapdir status"
show "diff -r data ../original"

heading "Bob's disk damages an object"
objects=("$SNAPDIR_STORE"/.objects/*/*/*/*)
chmod u+w "${objects[0]}"
printf 'bit rot' | dd of="${objects[0]}" conv=notrunc 2>/dev/null
code=0
show "snapdir verify" || code=$?
((code == 3)) || fail "verify exited with $code, not 3"

heading "A repair sets it aside, and a pull brings back just that one"
show "snapdir verify --repair"
show "snapdir pull ../shared-store ${id:0:12}"
show "snapdir verify"
[[ $(snapdir checkout "$id" repaired --quiet) == "$id" ]] || fail "the repaired snapshot cannot be checked out"

heading "That is the tour. snapdir --help has the rest"
