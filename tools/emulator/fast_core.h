/* Fast paths for rp2040py's processor core. compile_core.py includes this file in the C source
 * that Cython generated, and redirects that source's calls to these functions.
 *
 * rp2040py's own handlers still execute every instruction, and its bus still serves every
 * peripheral, so the emulated state and cycle count are unchanged. The host is little-endian.
 */

typedef struct __pyx_obj_8rp2040py_6native_15_cortex_m0_core_CortexM0Core Core;
typedef struct __pyx_obj_8rp2040py_6native_7_rp2040_RP2040 Mcu;
typedef struct __pyx_obj_8rp2040py_6native_17_simulation_clock_SimulationClock Clock;
typedef __pyx_t_8rp2040py_6native_15_cortex_m0_core_OpHandler OpcodeHandler;

#define DISPATCH_TABLE __pyx_v_8rp2040py_6native_15_cortex_m0_core_DISPATCH_TABLE
#define execute_any_instruction \
    __pyx_f_8rp2040py_6native_15_cortex_m0_core_12CortexM0Core_execute_instruction

#define FLASH_START 0x10000000u
#define RAM_START 0x20000000u
#define PC_REGISTER 15
#define FIRST_WIDE_OPCODE 0xE800
#define CYCLE_NS 8
#define SKIP_DISPATCH 1 /* makes Cython skip the search for a Python override of a method */
/* The simulator reads the real time once in 256 calls, so this bounds its latency. */
#define MAX_INSTRUCTIONS_PER_CALL 1000

/* Return the host's pointer to `address` in RAM, or NULL if it is elsewhere or unaligned. */
static inline char *find_in_ram(Mcu *mcu, uint32_t address, uint32_t size) {
    uint32_t offset = address - RAM_START;
    return offset < mcu->ram_byte_size && address % size == 0 ? mcu->_sram.data + offset : NULL;
}

/* As find_in_ram, for flash, RAM and the boot ROM. */
static inline char *find_in_memory(Mcu *mcu, uint32_t address, uint32_t size) {
    if (address % size != 0) {
        return NULL;
    }
    if (address - FLASH_START < mcu->flash_byte_size) {
        return mcu->_flash.data + (address - FLASH_START);
    }
    if (address < mcu->bootrom_byte_size) {
        return mcu->_bootrom.data + address;
    }
    return find_in_ram(mcu, address, size);
}

/* Define read_uintN and write_uintN, which fall back to the bus's methods of the same names. */
#define DEFINE_MEMORY_ACCESS(bits)                                                             \
    static inline uint32_t read_uint##bits(Mcu *mcu, long long address, int unused) {          \
        char *pointer = find_in_memory(mcu, address, bits / 8);                                \
        if (unlikely(!pointer)) {                                                              \
            return mcu->__pyx_vtab->read_uint##bits(mcu, address, SKIP_DISPATCH);              \
        }                                                                                      \
        return *(uint##bits##_t *)pointer;                                                     \
    }                                                                                          \
    static inline PyObject *write_uint##bits(Mcu *mcu, long long address, long long value,     \
                                             int unused) {                                     \
        char *pointer = find_in_ram(mcu, address, bits / 8);                                   \
        if (unlikely(!pointer)) {                                                              \
            return mcu->__pyx_vtab->write_uint##bits(mcu, address, value, SKIP_DISPATCH);      \
        }                                                                                      \
        *(uint##bits##_t *)pointer = value;                                                    \
        Py_RETURN_NONE;                                                                        \
    }

DEFINE_MEMORY_ACCESS(8)
DEFINE_MEMORY_ACCESS(16)
DEFINE_MEMORY_ACCESS(32)

#define cast_to_u32(value, unused) ((uint32_t)(value))
#define cast_to_s32(value, unused) ((int32_t)(value))

/* Evaluate a branch's condition code, as in the ARMv6-M Architecture Reference Manual. */
static inline int is_condition_met(Core *core, unsigned int condition) {
    switch (condition) {
    case 0: return core->z;
    case 1: return !core->z;
    case 2: return core->c;
    case 3: return !core->c;
    case 4: return core->n;
    case 5: return !core->n;
    case 6: return core->v;
    case 7: return !core->v;
    case 8: return core->c && !core->z;
    case 9: return !core->c || core->z;
    case 10: return core->n == core->v;
    case 11: return core->n != core->v;
    case 12: return core->n == core->v && !core->z;
    case 13: return core->n != core->v || core->z;
    default: return 1;
    }
}

/* Execute one instruction. Return its cycle count, or -1 with a Python exception set. */
static inline int execute_instruction(Core *core) {
    uint32_t *pc = (uint32_t *)core->registers.data + PC_REGISTER;
    uint32_t address = *pc & ~1u;
    uint16_t *opcode = (uint16_t *)find_in_memory(core->rp2040, address, 2);
    OpcodeHandler handler = opcode && *opcode < FIRST_WIDE_OPCODE ? DISPATCH_TABLE[*opcode] : NULL;
    if (unlikely(!handler || core->interrupts_updated)) {
        return execute_any_instruction(core, SKIP_DISPATCH);
    }
    *pc += 2;
    int cycle_count = handler(core, *opcode, 0, address);
    if (likely(cycle_count > 0)) {
        core->cycles += cycle_count;
    }
    return cycle_count;
}

/* Execute instructions until the simulator has work: an alarm, a sleep, a breakpoint or a PIO.
 *
 * Return the last one's cycle count, by which the simulator advances the clock, or -1.
 */
static int execute_instructions(Core *core, int unused) {
    Clock *clock = core->rp2040->clock;
    static PyObject *pio_key;
    if (!pio_key && !(pio_key = PyUnicode_InternFromString("pio"))) {
        return -1;
    }
    PyObject *pio_blocks = PyDict_GetItem(core->rp2040->__dict__, pio_key);
    int remaining_count = PyObject_IsTrue(pio_blocks) ? 1 : MAX_INSTRUCTIONS_PER_CALL;
    for (;;) {
        int cycle_count = execute_instruction(core);
        double end_ns = clock->_nanos_counter + cycle_count * CYCLE_NS;
        if (--remaining_count == 0 || cycle_count < 0 || core->waiting || core->break_rewind) {
            return cycle_count;
        }
        if ((PyObject *)clock->_next_alarm != Py_None && clock->_next_alarm->nanos <= end_ns) {
            return cycle_count;
        }
        clock->_nanos_counter = end_ns;
    }
}
