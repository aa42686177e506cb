/* Preloaded into the relay, this makes the machine lack whatever LACKS names. */
#define _GNU_SOURCE
#include <errno.h>
#include <netinet/in.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { OPTION_GSO = 103, OPTION_GRO = 104 };

static int lacks(const char *feature, int error) {
    const char *lacking = getenv("LACKS");
    if (lacking == NULL || strcmp(lacking, feature) != 0) {
        return 0;
    }
    errno = error;
    return 1;
}

int socket(int domain, int type, int protocol) {
    if (domain == AF_INET6 && lacks("ipv6", EAFNOSUPPORT)) {
        return -1;
    }
    return syscall(SYS_socket, domain, type, protocol);
}

int sendmmsg(int fd, struct mmsghdr *messages, unsigned int count, int flags) {
    return lacks("batching", ENOSYS) ? -1 : syscall(SYS_sendmmsg, fd, messages, count, flags);
}

int setsockopt(int fd, int level, int name, const void *value, socklen_t length) {
    if ((level == IPPROTO_UDP && name == OPTION_GSO && lacks("gso", ENOPROTOOPT)) ||
        (level == IPPROTO_UDP && name == OPTION_GRO && lacks("gro", ENOPROTOOPT)) ||
        (level == SOL_SOCKET && name == SO_ATTACH_REUSEPORT_CBPF && lacks("steering", EPERM))) {
        return -1;
    }
    return syscall(SYS_setsockopt, fd, level, name, value, length);
}

/* CLOCK_OFF moves the wall clock by that many seconds, or by as many as a link of that name says. */
int clock_gettime(clockid_t clock, struct timespec *time) {
    const char *offset = getenv("CLOCK_OFF");
    int result = syscall(SYS_clock_gettime, clock, time);
    if (result == 0 && clock == CLOCK_REALTIME && offset != NULL) {
        char target[32] = {0};
        time->tv_sec += atoi(readlink(offset, target, sizeof target - 1) > 0 ? target : offset);
    }
    return result;
}
