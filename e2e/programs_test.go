package e2e

import (
	"go/build"
	"strings"
	"testing"
)

// Each script runs in a directory of its own on the first mount. $OTHER is that
// directory on a second mount, $BACK on the back end, and $LOCAL is elsewhere.
var programs = map[string]string{
	"git": `
		export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_NAME=test GIT_{AUTHOR,COMMITTER}_EMAIL=test@example.com
		cp -r "$TREE" "$LOCAL/origin"; chmod -R u+w "$LOCAL"
		(cd "$LOCAL/origin"; git init -q; git add .; git commit -qm one)
		git clone -q "$LOCAL/origin" clone; cd clone
		git fsck --strict; diff -r -x .git . "$TREE"
		echo more >>new; git add new; git commit -qm two; git gc -q
		cd "$OTHER/clone"; git fsck --strict; test -z "$(git status --porcelain)"; test "$(git rev-list --count HEAD)" = 2`,

	"tar": `
		tar cf a.tar -C "$TREE" .; mkdir out; tar xf a.tar -C out
		diff -r "$TREE" out; diff -r "$TREE" "$BACK/out"; tar df a.tar -C "$OTHER/out"`,

	"cp and rsync": `
		cp -r "$TREE" "$LOCAL/src"; head -c 5M /dev/urandom >"$LOCAL/src/big"; ln -s big "$LOCAL/src/link"
		find "$LOCAL/src" -exec touch -h -d '2001-02-03 04:05:06.789' {} +
		cp -rp "$LOCAL/src" copied; rsync -a "$LOCAL/src/" synced
		"$BIN/cnclient" drain .
		list() { (cd "$1"; find . -printf '%p %m %T@ %y\n' | sort); }
		for copy in {.,"$BACK"}/{copied,synced}; do diff <(list "$LOCAL/src") <(list "$copy"); diff -r "$LOCAL/src" "$copy"; done`,

	"a C build": `
		for i in 1 2 3 4; do echo "int f$i(void) { return $i; }" >f$i.c; done
		echo '#include <stdio.h>
		int f1(void), f2(void), f3(void), f4(void);
		int main(void) { printf("%d\n", f1() + f2() + f3() + f4()); }' >main.c
		printf 'sum: main.o libf.a\n\tcc -o $@ $^\nlibf.a: f1.o f2.o f3.o f4.o\n\tar rcs $@ $^\n' >Makefile
		export TMPDIR=$PWD
		make -sj4; test "$(./sum)" = 10; make -q
		sleep 0.05; echo 'int f4(void) { return 40; }' >"$OTHER/f4.c"
		make -sj4; test "$(./sum)" = 46; test "$("$OTHER/sum")" = 46`,

	"SQLite": `
		sqlite3 db 'create table log(writer, n); create table count(n); insert into count values (0)'
		write() { for i in $(seq 100); do echo "begin immediate; insert into log values ($1, $i); update count set n = n + 1; commit;"; done |
			sqlite3 -bail -cmd '.timeout 60000' "$2"; }
		write 1 db & one=$!; write 2 "$OTHER/db"; wait $one
		for db in db "$OTHER/db" "$BACK/db"; do
			test "$(sqlite3 "$db" 'pragma integrity_check; select count(*) from log; select n from count' | xargs)" = "ok 200 200"
		done
		test "$(sqlite3 wal 'pragma journal_mode=wal; create table t(n); insert into t values (7); select n from t' | xargs)" = "wal 7"`,

	"fio": `
		job() { fio --output="$LOCAL/out" --verify=crc32c --verify_state_save=0 --size=12m --randseed=1 "$@" || { cat "$LOCAL/out"; false; }; }
		unaligned=(--name=unaligned --rw=randwrite --bsrange=1001-200003 --bs_unaligned --numjobs=2 --overwrite=1)
		job "${unaligned[@]}"; job "${unaligned[@]}" --verify_only --directory="$OTHER"
		job --name=mixed --rw=randrw --bs=47008 --fsync=50 --ioengine=psync
		job --name=mapped --rw=randwrite --bs=8k --ioengine=mmap
		job --name=direct --rw=randwrite --bs=64k --direct=1 --ioengine=libaio --iodepth=8`,

	"HDF5": `
		unset HDF5_USE_FILE_LOCKING; seq 200000 >"$LOCAL/numbers"
		import() { h5import "$LOCAL/numbers" -dims 400,500 -path "$2" -type TEXTIN -size 32 -o "$1"; }
		for file in a.h5 "$LOCAL/a.h5"; do import "$file" one; import "$file" two; done
		h5repack -f GZIP=1 a.h5 "$OTHER/b.h5"; h5diff b.h5 "$LOCAL/a.h5"
		if flock "$OTHER/a.h5" h5ls a.h5 >/dev/null 2>&1; then echo "a lock on another node did not keep HDF5 out"; false; fi
		h5ls a.h5 | grep -c Dataset | grep -qx 2`,
}

func TestPrograms(t *testing.T) {
	need(t, "git", "tar", "rsync", "make", "cc", "sqlite3", "fio", "h5import", "flock")
	if !withFUSE(t) {
		return
	}
	root := t.TempDir()
	one, two := mount(t, serve(t, root).addr), mount(t, serve(t, root).addr)
	for name, script := range programs {
		t.Run(name, func(t *testing.T) {
			dir := "/" + strings.ReplaceAll(name, " ", "-")
			for variable, value := range map[string]string{
				"OTHER": two.dir + dir, "BACK": root + dir, "LOCAL": t.TempDir(), "BIN": bin, "TREE": build.Default.GOROOT + unlessShort("/src/encoding", "/src/hash"),
			} {
				t.Setenv(variable, value)
			}
			shell(t, one.dir, "mkdir ."+dir+"; cd ."+dir+script)
		})
	}
}
