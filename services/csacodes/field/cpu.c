/* Which of the kernels in libraries.py this machine can run. */

#if defined(__x86_64__)
#include <cpuid.h>
#endif
#if defined(__x86_64__) && defined(__linux__)
#include <sys/syscall.h>
#include <unistd.h>
#endif

enum { PORTABLE, AVX2, AVX512, VNNI, AMX };

int cpu_level(void) {
#if defined(__x86_64__)
    const unsigned basic = bit_OSXSAVE | bit_AVX | bit_FMA;
    const unsigned wide = bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL;
    const unsigned byte_dots = 1u << 11, byte_tiles = 3u << 24;
    /* The registers that the operating system must save. */
    const unsigned avx_state = 0x06, avx512_state = 0xe6, tile_state = 3u << 17;
    unsigned a, b, c, d, saved, high;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & basic) != basic) return PORTABLE;
    __asm__("xgetbv" : "=a"(saved), "=d"(high) : "c"(0));
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return PORTABLE;
    if ((saved & avx_state) != avx_state || !(b & bit_AVX2)) return PORTABLE;
    if ((saved & avx512_state) != avx512_state || (b & wide) != wide) return AVX2;
    if (!(c & byte_dots)) return AVX512;
    return (saved & tile_state) == tile_state && (d & byte_tiles) == byte_tiles ? AMX : VNNI;
#else
    return PORTABLE;
#endif
}

/* Linux lets a process use AMX only once it has asked, and may refuse. Returns whether it may. */
int ask_for_tiles(void) {
#if defined(__x86_64__) && defined(__linux__)
    const long request_permission = 0x1023, tile_data = 18;
    return syscall(SYS_arch_prctl, request_permission, tile_data) == 0;
#else
    return 0;
#endif
}
