/* Preloaded into Weir, this makes some calls fail. While the file $WEIR_FAULT has "write TEXT", "sync TEXT" or
   "open TEXT", those calls fail on each file whose path has TEXT, in which $ stands for the path's end. With
   "full TEXT", those writes fail only while the reserve file is in the data folder. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static int fails(const char *call, int file) {
    char rule[256] = {0}, link[64], path[4096] = {0};
    int control = syscall(SYS_openat, AT_FDCWD, getenv("WEIR_FAULT"), O_RDONLY);
    if (control < 0) return 0;
    ssize_t length = read(control, rule, sizeof rule - 1);
    close(control);
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    return length > 0 && strncmp(rule, call, strlen(call)) == 0 && readlink(link, path, sizeof path - 2) > 0 &&
           strstr(strcat(path, "$"), rule + strlen(call) + 1) != NULL;
}

static int failure(int code) {
    errno = code;
    return -1;
}

static int is_full(int file) {
    return fails("write", file) || (fails("full", file) && access("data/reserve", F_OK) == 0);
}

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int file = syscall(SYS_openat, AT_FDCWD, path, flags, va_arg(rest, int));
    va_end(rest);
    if (file < 0 || !fails("open", file)) return file;
    close(file);
    return failure(EMFILE);
}

/* A disk that fills takes a part of a write. */
ssize_t write(int file, const void *data, size_t length) {
    if (!is_full(file)) return syscall(SYS_write, file, data, length);
    syscall(SYS_write, file, data, length / 2);
    return failure(ENOSPC);
}

ssize_t pwrite64(int file, const void *data, size_t length, off64_t place) {
    return is_full(file) ? failure(ENOSPC) : syscall(SYS_pwrite64, file, data, length, place);
}

int fsync(int file) { return fails("sync", file) ? failure(EIO) : syscall(SYS_fsync, file); }

int fdatasync(int file) { return fails("sync", file) ? failure(EIO) : syscall(SYS_fdatasync, file); }
