/* Counts global memory traffic while a kernel runs in lockstep. The lanes that move together make one request. */
#include <stdlib.h>

#include "kernel.h"

#define SECTOR_BYTES 32

/* Mirrored by engine.Traffic. */
struct { u64 requests, sectors, block_footprint, footprint, blocks, busiest_requests, busiest_sectors; } sg_traffic;

/* An open hash table of the sectors touched. Sector 0 lies in shared memory, so 0 marks a free slot. */
typedef struct { u64 sector, last_block; } Touch;
static Touch *touched;
static u64 capacity, block_serial, block_requests, block_sectors, in_request[32];
static u32 request_size;

static Touch *slot_of(u64 sector) {
    u64 slot = (sector * 0x9e3779b97f4a7c15ull >> 20) % capacity;
    while (touched[slot].sector && touched[slot].sector != sector) slot = (slot + 1) % capacity;
    return touched + slot;
}

static void grow(void) {
    Touch *old = touched;
    u64 old_capacity = capacity;
    capacity = capacity ? 4 * capacity : 1 << 12;
    if (!(touched = calloc(capacity, sizeof *touched))) sg_trap("no host memory is left to count traffic");
    for (u64 i = 0; i < old_capacity; i++) if (old[i].sector) *slot_of(old[i].sector) = old[i];
    free(old);
}

void sg_begin_traffic(void) {
    free(touched);
    touched = 0, capacity = 0;
    sg_traffic.requests = sg_traffic.sectors = sg_traffic.block_footprint = sg_traffic.footprint = 0;
    sg_traffic.blocks = sg_traffic.busiest_requests = sg_traffic.busiest_sectors = 0;
}

void sg_begin_block(void) { block_serial++, block_requests = block_sectors = 0, sg_traffic.blocks++; }

void sg_begin_request(void) { request_size = 0; }

/* An access is aligned and at most 32 bytes long, so it lies in one sector. */
u8 *sg_touch(u8 *address) {
    u64 offset = (u64)address - sg.arena, sector = offset / SECTOR_BYTES;
    if (!(offset >> 32) || offset >= ARENA_BYTES) return address; /* shared or local memory */
    for (u32 i = 0; i < request_size; i++) if (in_request[i] == sector) return address;
    sg_traffic.requests += !request_size, sg_traffic.sectors++;
    if ((block_requests += !request_size) > sg_traffic.busiest_requests) sg_traffic.busiest_requests = block_requests;
    if (++block_sectors > sg_traffic.busiest_sectors) sg_traffic.busiest_sectors = block_sectors;
    in_request[request_size++] = sector;
    if (2 * (sg_traffic.footprint / SECTOR_BYTES) >= capacity) grow();
    Touch *touch = slot_of(sector);
    sg_traffic.footprint += SECTOR_BYTES * !touch->sector;
    sg_traffic.block_footprint += SECTOR_BYTES * (touch->last_block != block_serial);
    *touch = (Touch){sector, block_serial};
    return address;
}
