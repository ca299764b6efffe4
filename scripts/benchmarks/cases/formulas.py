"""Spreadsheet formulas of the kinds that risk models use, on the small table `DATA` in A1:D6 of a sheet."""

DATA = [
    [1, 10.5, "fire", -100],
    [2, 0.25, "motor", 30],
    [3, 7.125, "fire", 45],
    [4, -2.5, "life", 50],
    [5, 31.0, "Motor", 20],
    [6, None, "7", 5],
]
# Excel stores the functions that came after 2007 with this prefix.
_NEW = "_xlfn."
FORMULAS = {
    "arithmetic and logic": """
        -A2^2 | 2^-A2 | A2^A3^2 | 5%*B1 | A1&A2 | (A1&A2)+1 | C6+1 | B6+1 | B6="" | B6=0 | C2=C5 | C1>A1
        TRUE+A1 | 0.1+0.2=0.3 | IF(B4<0,1,2) | IF(B4>0,1) | AND(A1:A3) | OR(B4>0,A1=1) | NOT(A1)
        IFERROR(1/B6,9) | 1/B6 | ~IFS(A1>1,1,A2>1,2) | ~SWITCH(A2,1,5,2,6) | ~XOR(A1>0,A2>0) | ~IFNA(NA(),3)
        CHOOSE(A2,4,5,6) | ISNUMBER(C6) | ISBLANK(B6) | ISERROR(SQRT(B4)) | N(C1) | ROUND(2.675,2)
        ROUND(B4,0) | ROUND(1234.5,-2) | ROUNDUP(B4,0) | ROUNDDOWN(B3,2) | INT(B4) | TRUNC(B4) | MOD(B4,2)
        MOD(7,-2) | CEILING(B3,0.5) | FLOOR(B3,2) | MROUND(B1,4) | ~CEILING.MATH(B4) | ~FLOOR.MATH(B4)
        QUOTIENT(D1,7) | SIGN(B4) | ABS(B4) | EXP(B2) | LN(B1) | LOG(B1,2) | LOG10(B1) | POWER(B1,B4)
        (-8)^A3 | SQRT(B1) | SIN(B1) | ATAN2(A1,A2) | TANH(B2) | PI()*RADIANS(B1) | FACT(A5) | COMBIN(10,A3)
        GAMMALN(B1) | ERF(B2) | ERFC(A5) | ~LET(_xlpm.x,B1*2,_xlpm.x+1) | 1E-200*B2 | B1/3
    """,
    "sums and lookups": """
        SUM(A1:C6) | SUM(A:A) | SUM(2:2) | PRODUCT(A1:A5) | SUMSQ(B1:B5) | SUMPRODUCT(A1:A5,B1:B5)
        MAX(B1:C6) | SUMPRODUCT((C1:C5="fire")*B1:B5) | SUMPRODUCT(--(B1:B5>1),D1:D5)
        SUMPRODUCT(D1:D5/1.03^A1:A5) | SUMPRODUCT(D1:D5,EXP(-B2*A1:A5)) | SUMPRODUCT(ABS(B1:B5)) | MIN(B1:B6)
        AVERAGE(B1:B6) | COUNT(A1:C6) | COUNTA(A1:C6) | COUNTBLANK(B1:B6) | SUMIF(C1:C5,"motor",B1:B5)
        SUMIF(B1:B5,">"&A2) | COUNTIF(C1:C5,"f*") | SUMIFS(D1:D5,C1:C5,"<>life",A1:A5,">=2")
        COUNTIFS(A1:A5,">1",B1:B5,"<8") | AVERAGEIF(A1:A5,">2",B1:B5) | AVERAGEIFS(B1:B5,A1:A5,"<4")
        ~MAXIFS(B1:B5,C1:C5,"fire") | ~MINIFS(B1:B5,A1:A5,">1") | SUBTOTAL(9,B1:B5) | ~AGGREGATE(9,6,B1:B5)
        VLOOKUP(3.5,A1:B5,2) | VLOOKUP("LIFE",C1:D5,2,FALSE) | VLOOKUP(9,A1:B5,2,0) | HLOOKUP(1,A1:A5,3,0)
        LOOKUP(2.2,A1:A5,D1:D5) | INDEX(A1:D5,2,4) | INDEX(B1:B5,MATCH(4.2,A1:A5)) | SUM(INDEX(A1:D5,0,2))
        SUM(B1:INDEX(B1:B5,A3)) | MATCH("mo*",C1:C5,0) | OFFSET(A1,2,1) | SUM(OFFSET(B1,0,0,A3))
        INDIRECT("B"&A3) | ROW(B3)+COLUMN(D1) | ROWS(A1:A5) | ~XLOOKUP("life",C1:C5,B1:B5) | ~XMATCH(3,A1:A5)
        ~XLOOKUP(2.5,A1:A5,B1:B5,0,1) | SUM({1,2,3}) | INDEX({4,5;6,7},2,1) | SUMXMY2(A1:A5,B1:B5)
    """,
    "arrays": """
        {SUM(IF(B1:B5>1,D1:D5))} | {MAX(ABS(B1:B5))} | {MAX(IF(C1:C5="fire",B1:B5))} | {PRODUCT(1+B1:B5/100)}
        {SUM(MMULT(TRANSPOSE(A1:A2),MMULT(A1:B2,A1:A2)))} | {INDEX(MINVERSE(A1:B2),1,2)} | MDETERM(A1:B2)
        {MATCH(TRUE,B1:B5<0,0)} | {SUM(ROUND(B1:B5,0))} | {SUM(NORMSDIST(B1:B5/9))}
        {INDEX(LINEST(B1:B5,A1:A5),1)} | {SUM(TREND(B1:B5,A1:A5))} | {INDEX(FREQUENCY(B1:B5,A1:A2),3)}
        {SUM(ROW(A1:A4))} | {SUM(IFERROR(1/B1:B6,0))}
    """,
    "statistics": """
        STDEV(B1:B5) | ~STDEV.P(B1:B5) | ~STDEV.S(B1:B5) | VAR(B1:B5) | ~VAR.P(B1:B5) | MEDIAN(B1:B5)
        LARGE(B1:B5,2) | SMALL(B1:B5,2) | PERCENTILE(B1:B5,0.9) | ~PERCENTILE.INC(B1:B5,0.3)
        ~PERCENTILE.EXC(B1:B5,0.3) | QUARTILE(B1:B5,1) | RANK(B3,B1:B5) | CORREL(A1:A5,B1:B5)
        COVAR(A1:A5,B1:B5) | SLOPE(B1:B5,A1:A5) | INTERCEPT(B1:B5,A1:A5) | FORECAST(7,B1:B5,A1:A5)
        GEOMEAN(A1:A5) | SKEW(B1:B5) | KURT(B1:B5) | NORMSDIST(B4) | NORMSDIST(-B3) | NORMSINV(B2)
        NORMSINV(1E-9) | NORMDIST(B1,8,2,TRUE) | NORMINV(0.995,8,2) | ~NORM.S.DIST(B4,TRUE)
        ~NORM.S.DIST(-B3,TRUE) | ~NORM.S.DIST(B4,FALSE) | ~NORM.S.INV(0.999) | ~NORM.INV(B2,8,2)
        ~NORM.DIST(B1,8,2,FALSE) | LOGINV(0.99,1,0.5) | ~LOGNORM.INV(0.99,1,0.5)
        ~LOGNORM.DIST(B3,1,0.5,TRUE) | ~T.INV(0.99,4) | ~T.DIST(B4,4,TRUE) | TINV(0.01,4)
        ~GAMMA.INV(0.99,2,3) | GAMMADIST(B3,2,3,TRUE) | ~BETA.INV(0.9,2,5) | BETADIST(B2,2,5)
        ~CHISQ.INV.RT(0.01,3) | ~POISSON.DIST(A3,B3,TRUE) | POISSON(A3,2,FALSE) | ~BINOM.DIST(A3,20,B2,TRUE)
        ~BINOM.INV(100,B2,0.99) | ~EXPON.DIST(B2,2,TRUE) | ~WEIBULL.DIST(B3,2,5,TRUE)
    """,
    "finance, dates and text": """
        NPV(0.05,D1:D6) | IRR(D1:D6) | MIRR(D1:D6,0.05,0.08) | XNPV(0.05,D1:D6,A1:A6) | PV(0.04,10,-B1)
        FV(0.04,10,-B1,0,1) | PMT(0.004,240,1000) | IPMT(0.004,5,240,1000) | PPMT(0.004,5,240,1000)
        NPER(0.01,-30,1000) | RATE(20,-70,1000) | CUMIPMT(0.01,20,1000,1,5,0) | EFFECT(0.06,12)
        SLN(100,10,5) | DDB(100,10,5,2) | FVSCHEDULE(1,B2:B3)
        PRICE(DATE(2024,2,15),DATE(2031,11,15),0.05,0.06,100,2,1)
        YIELD(DATE(2024,2,15),DATE(2031,11,15),0.05,95,100,2)
        DURATION(DATE(2024,1,1),DATE(2032,1,1),0.08,0.09,2,1) | DATE(2024,14,A3)+0 | EDATE(45322,1)+0
        EOMONTH(45322,1)+0 | YEARFRAC(45000,45900) | YEARFRAC(45000,45900,1) | DAYS360(45000,45900)
        DATEDIF(30000,45900,"y") | YEAR(45900) | WEEKDAY(45900) | NETWORKDAYS(45000,45100) | LEN(C2)
        LEFT(C2,2) | VALUE("1.5")*2 | TEXT(B3,"0.00") | FIND("t",C2) | ~CONCAT(C1,A1) | UPPER(C1)
        SUBSTITUTE(C2,"o","a")
    """,
}


def formulas(group: str) -> list[str]:
    """As a file stores them. One in braces is an array formula."""
    cells = (text.strip() for line in FORMULAS[group].splitlines() for text in line.split(" | "))
    return [text.replace("~", _NEW) for text in cells if text]
