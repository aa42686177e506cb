/* A PKCS#11 module that passes calls on to SoftHSM, and refuses what the module of a YubiHSM 2
 * refuses, or with -DYUBIKEY that of a YubiKey. It needs no header: the few types are below. */
#include <dlfcn.h>
#include <stddef.h>
#include <string.h>

typedef unsigned long ulong;
typedef struct { ulong type; void *value; ulong length; } Attribute;
typedef struct { unsigned char version[2]; void *call[68]; } Functions;

enum { LOGIN = 18, CREATE = 20, GET = 24, SET = 25, FIND = 26, SIGN_INIT = 42, GENERATE_PAIR = 59 };
enum { CLASS = 0, TOKEN = 1, VALUE = 0x11, KEY_TYPE = 0x100, SUBJECT = 0x101, ID = 0x102 };
enum { EC_PARAMS = 0x180, EC_POINT = 0x181, PRIVATE_KEY = 3, OFFICER = 0, USER = 1, ED25519 = 1087 };
enum { FAILED = 5, VALUE_INVALID = 0x13, NOT_SUPPORTED = 0x54, USER_TYPE_INVALID = 0x103 };

#ifdef YUBIKEY
enum { IS_YUBIKEY = 1 };
#else
enum { IS_YUBIKEY = 0 };
#endif

static void *softhsm;
static Functions *real, ours;
static ulong user;

#define REAL(index) ((ulong (*)())real->call[index])

static Attribute *field(Attribute *template, ulong count, ulong type) {
    while (count-- > 0) {
        if (template[count].type == type) return &template[count];
    }
    return NULL;
}

static ulong judge(Attribute *template, ulong count) {
    Attribute *token = field(template, count, TOKEN), *id = field(template, count, ID);
    Attribute *curve = field(template, count, EC_PARAMS);
    unsigned char slot = id && id->length == 1 ? *(unsigned char *)id->value : 0;
    if (token && !*(char *)token->value) return VALUE_INVALID;
    if (curve && (curve->length != 14 || memcmp(curve->value, "\023\014edwards25519", 14))) {
        return VALUE_INVALID;
    }
    if (IS_YUBIKEY && (slot < 1 || slot > 25)) return VALUE_INVALID;
    return IS_YUBIKEY && user != OFFICER ? USER_TYPE_INVALID : 0;
}

/* As on a YubiKey whose management key is kept under its PIN. */
static ulong login(ulong session, ulong who, char *pin, ulong length) {
    user = who;
    return REAL(LOGIN)(session, IS_YUBIKEY ? USER : who, pin, length);
}

static ulong generate_pair(ulong session, void *mechanism, Attribute *public, ulong publics,
                           Attribute *private, ulong privates, ulong *one, ulong *other) {
    ulong refusal = judge(public, publics);
    if (refusal || (refusal = judge(private, privates))) return refusal;
    return REAL(GENERATE_PAIR)(session, mechanism, public, publics, private, privates, one, other);
}

/* Both take only a private key, and work out its point, which is kept here as its subject. */
static ulong create(ulong session, Attribute *template, ulong count, ulong *object) {
    void *(*load)(int, void *, void *, size_t) = dlsym(softhsm, "EVP_PKEY_new_raw_private_key");
    int (*half)(void *, void *, size_t *) = dlsym(softhsm, "EVP_PKEY_get_raw_public_key");
    Attribute *seed = field(template, count, VALUE), whole[count + 1];
    unsigned char point[32];
    size_t length = sizeof point;
    ulong refusal = seed ? judge(template, count) : VALUE_INVALID;
    if (refusal) return refusal;
    if (!half(load(ED25519, NULL, seed->value, seed->length), point, &length)) return FAILED;
    memcpy(whole, template, count * sizeof *template);
    whole[count] = (Attribute){SUBJECT, point, length};
    return REAL(CREATE)(session, whole, count + 1, object);
}

static ulong get(ulong session, ulong object, Attribute *template, ulong count) {
    ulong class = 0, result;
    Attribute *point = field(template, count, EC_POINT);
    REAL(GET)(session, object, &(Attribute){CLASS, &class, sizeof class}, 1UL);
    if (point && class == PRIVATE_KEY) point->type = SUBJECT;
    result = REAL(GET)(session, object, template, count);
    if (point) point->type = EC_POINT;
    return result;
}

static ulong set(void) { return NOT_SUPPORTED; }

static ulong find(ulong session, Attribute *template, ulong count) {
    return field(template, count, KEY_TYPE) ? VALUE_INVALID : REAL(FIND)(session, template, count);
}

static ulong sign_init(ulong session, void *mechanism, ulong key) {
    return user == USER ? REAL(SIGN_INIT)(session, mechanism, key) : USER_TYPE_INVALID;
}

ulong C_GetFunctionList(Functions **functions) {
    softhsm = dlopen("/usr/lib/softhsm/libsofthsm2.so", RTLD_NOW | RTLD_DEEPBIND);
    if (softhsm == NULL) return FAILED;
    ((ulong (*)(Functions **))dlsym(softhsm, "C_GetFunctionList"))(&real);
    ours = *real;
    ours.call[LOGIN] = login;
    ours.call[CREATE] = create;
    ours.call[GET] = get;
    ours.call[SET] = set;
    ours.call[FIND] = find;
    ours.call[SIGN_INIT] = sign_init;
    ours.call[GENERATE_PAIR] = generate_pair;
    *functions = &ours;
    return 0;
}
